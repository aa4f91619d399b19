"""From tables, maps and formulas to validated arrays."""
