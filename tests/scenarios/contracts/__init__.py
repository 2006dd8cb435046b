"""The contracts that sellers sign. The clock starts on 1 March 2027."""
