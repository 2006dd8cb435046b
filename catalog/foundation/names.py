from functools import singledispatch


@singledispatch
def name_of(row: object) -> str:
    """What a person would call it. Rows whose text is their id register their own."""
    return str(row)
