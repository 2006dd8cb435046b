"""Works out what each invoice should say, and compares that with the stored invoice."""
