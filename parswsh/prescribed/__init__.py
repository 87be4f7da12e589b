"""Fields that the user gives: a number, rows, a formula or a callable; their rates and their bounds."""
