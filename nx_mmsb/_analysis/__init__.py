"""What is computed from a fit, behind the methods of `MMSBResult`."""
