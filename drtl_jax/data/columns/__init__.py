"""Any library's frame in; plain columns, days and a user's conditions out."""
