"""What a model tells the user about the data."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Sentences in order. The serious ones are also raised as warnings."""

    all: list[str] = field(default_factory=list)
    serious: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, serious: bool = False) -> None:
        """Keep a sentence, once."""
        if sentence not in self.all:
            self.all.append(sentence)
            if serious:
                self.serious.append(sentence)
