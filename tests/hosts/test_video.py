from itertools import islice
from random import Random

import av
import pytest

from layercast import InputError
from layercast.hosts.playback import Assembler
from layercast.hosts.video import VideoSource, _Encoder, _generated
from layercast.wire.agent import Announcement
from layercast.wire.video import KEY_INTERVAL, parse_piece


@pytest.fixture(scope="module")
def stream():
    """(layer, piece) for 100 frames in three temporal layers."""
    encoder, pieces = _Encoder(160, 90, (4e5, 2e5, 2e5)), []
    for frame, picture in enumerate(islice(_generated(), 100)):
        layer, contents = encoder.encode(picture, frame)
        pieces += [(layer, parse_piece(content)) for content in contents]
    return pieces


def pictures(arriving, granted=lambda _: (0, 1, 2)):
    assembler, decoder = Assembler(), av.CodecContext.create("vp9", "r")
    decoder.thread_count = 1
    frames = (
        frame
        for layer, piece in arriving
        for frame in assembler.add(layer, piece, granted(piece.frame))
    )
    return {
        frame.frame: decoder.decode(av.Packet(frame.data))[0].to_ndarray().tobytes()
        for frame in frames
    }


@pytest.mark.parametrize(("layers", "step"), [(1, 4), (2, 2), (3, 1)])
def test_each_layer_doubles_the_frame_rate_and_changes_no_pixel(stream, layers, step):
    shown = pictures([item for item in stream if item[0] < layers], lambda _: range(layers))
    assert list(shown) == list(range(0, 100, step))
    assert shown.items() <= pictures(stream).items()


def test_joining_late_changing_layers_and_losing_packets_never_corrupts_a_picture(stream):
    def granted(frame):
        return range((3, 1, 2, 3)[frame // 27])

    random, whole = Random(4), pictures(stream)
    for loss in (0, 0.03):
        arriving = [
            (k, p)
            for k, p in stream
            if p.frame >= 7 and k in granted(p.frame) and random.random() >= loss
        ]
        shown = pictures(arriving, granted)
        assert shown.items() <= whole.items()
        assert min(shown) == KEY_INTERVAL and len(shown) >= (8 if loss else 30)


def test_more_layers_than_the_codec_can_make_is_a_clear_error():
    with pytest.raises(InputError, match="at most 3 temporal layers"):
        VideoSource("generated", 90).configure(Announcement("tv", max_layers=4))
