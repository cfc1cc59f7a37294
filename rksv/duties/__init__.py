"""What a register owes and by when, worked out afresh from its chain and journal."""
