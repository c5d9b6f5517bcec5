"""The two forms of the controller's log."""

import json
import logging
import re

from layercast.app.history import dated

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class TextLines(logging.Formatter):
    """Writes the date, the level and the message, in which no name can start a new line."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        message = _CONTROL_CHARACTER.sub(lambda found: ascii(found[0])[1:-1], record.message)
        return f"{dated(record.created)} {record.levelname} {message}"


class JsonLines(logging.Formatter):
    """Writes one object for each line, with the keys that an event has in the history."""

    def format(self, record: logging.LogRecord) -> str:
        line = {"time": dated(record.created), "level": record.levelname}
        line |= {"text": record.getMessage(), **getattr(record, "fields", {})}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def log_to_stderr(as_json: bool, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines() if as_json else TextLines())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("layercast").setLevel(level.upper())
