"""The admin's pages for products, and its previews of what new rates would do to bills."""
