import factory


class ActionFactory(factory.Factory):
    """Makes its row by calling `action` with its attributes."""

    class Meta:
        abstract = True

    @classmethod
    def _create(cls, model_class, **fields):
        return cls.action(**fields)
