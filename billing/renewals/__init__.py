"""What time starts, and changes of plan, which close a period early."""
