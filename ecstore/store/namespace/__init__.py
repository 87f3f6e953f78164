"""Names, their versions, and the records that describe them."""
