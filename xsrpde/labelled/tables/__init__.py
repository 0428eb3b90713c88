"""Station tables, as people export and type them."""
