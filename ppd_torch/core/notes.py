"""What a restoration tells its user."""


class Note(str):
    """A plain sentence about one image.

    Attributes:
        is_warning: Whether it means that the result may be wrong.
        topic: A word for callers that treat some notes specially: "cut" for a result that does
            not fit its integer type, "kernel" for what concerns a given kernel alone, "misfit"
            for data that contradict their model, "noise" for too much of it, "advice" for a better
            argument, and "file" for what concerns the file and not its pixels. Of an estimated
            blur, "unclear" says that none could be told, "stars" that a sky has too few for that,
            "unsure" that it may be wrong, and "meant" that it seems intended.
    """

    is_warning: bool
    topic: str

    def __new__(cls, text: str, is_warning: bool = False, topic: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.is_warning, note.topic = is_warning, topic
        return note


class RestorationWarning(UserWarning):
    """The category under which a note that casts doubt on a result is raised."""
