"""A message that names a spec key, the input that triggers it, and the specs that fix it."""

from typing import NamedTuple


class AdviceCase(NamedTuple):
    # Text of the message as written in the source. ` … ` separates fragments.
    message: str
    # A key of `inputs.INPUT_BUILDERS`, or file content with `|` as the line separator.
    file: str
    # Dotted keys, as the body of a YAML mapping. They override the input's default keys.
    spec: str
    # Overrides of `spec`, one per way to follow the advice. `null` removes a key.
    remedies: tuple[str, ...]
    # Text of another warning that may remain after the advice is followed.
    allowed_warning: str | None = None

    @property
    def fragments(self):
        return self.message.split(" … ")


def make_case(message, file, spec, *remedies, allowed_warning=None):
    return AdviceCase(message, file, spec, remedies, allowed_warning)
