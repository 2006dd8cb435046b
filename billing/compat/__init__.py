"""The three vendors' APIs, translated to the one engine. They hold no rule."""
