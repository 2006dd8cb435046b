"""The ways that money moves, behind one interface. A gateway answers, and decides nothing."""
