"""What `design`, `simulate` and `paper` show: figures, tables, and the page that holds them."""
