"""Writing the playlist, in the extended M3U format that players and set-top boxes read."""

from collections.abc import Iterable

from layercast.control.playlist import Programme

MEDIA_TYPE = "audio/x-mpegurl"


def playlist(programmes: Iterable[Programme]) -> str:
    lines = ["#EXTM3U"]
    for title, group, port in programmes:
        address = f"[{group}]" if ":" in group else group
        # A line break in a name would begin an entry of its own.
        lines += f"#EXTINF:-1,{' '.join(title.split())}", f"udp://@{address}:{port}"
    return "\n".join(lines) + "\n"
