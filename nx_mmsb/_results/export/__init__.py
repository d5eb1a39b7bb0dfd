"""A fit in the forms that other tools take: attributes, graphs and data frames."""
