"""What every solve needs around it: statuses, the budget, progress, argument checks and memory limits."""
