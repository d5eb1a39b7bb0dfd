"""A fit in words and small tables, as text and as HTML."""
