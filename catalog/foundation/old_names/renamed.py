"""The names that a release offered and that have been renamed since."""

# For each of today's modules, the old names with their new ones. A method or property is "Class.old": "new",
# under the class's new name, and its entry also serves every subclass.
RENAMED: dict[str, dict[str, str]] = {}
