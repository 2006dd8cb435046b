"""Works out from a subscription's dated terms what should have happened to it, and checks its periods."""
