"""Where features meet. The clock starts on 1 June 2027, so on the 16th half of the period is still to run."""
