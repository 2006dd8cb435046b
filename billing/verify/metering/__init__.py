"""Works out which events belong to each period and what they cost, and checks the stored totals."""
