"""Single writes, as a server's check, its audit and the change feed show them."""
