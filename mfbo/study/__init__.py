"""Ask and tell, the budget, storage and execution. Knows no criterion."""
