"""Splitting and joining STATUSTEXT chunks."""

from mavevents.mavlink.statustext import TextJoiner, build_text_packets
from support.samples import make_frame

WARNING = 4


def feed_packets(joiner, packets):
    return [text.text for packet in packets for text in joiner.on_frame(make_frame(packet), 0)]


def test_character_split_across_chunks_and_trailing_tab_are_preserved():
    text = "x" * 49 + "é" + "y" * 49 + "\t"
    assert feed_packets(TextJoiner(), build_text_packets(WARNING, text, 7)) == [text]


def test_unterminated_text_ends_when_next_text_starts():
    packets = [build_text_packets(WARNING, "x" * 50, 1)[0], build_text_packets(WARNING, "y" * 100, 2)[0]]
    assert feed_packets(TextJoiner(), packets) == ["x" * 50]


def test_unterminated_text_ends_after_timeout():
    joiner = TextJoiner()
    assert feed_packets(joiner, build_text_packets(WARNING, "y" * 100, 2)[:2]) == []
    assert joiner.deadline == 0.5
    assert [text.text for text in joiner.flush()] == ["y" * 100]


def test_missing_chunk_is_replaced_by_ellipsis():
    first, _, last = build_text_packets(WARNING, "a" * 50 + "b" * 50 + "c", 1)
    assert feed_packets(TextJoiner(), [first, last]) == ["a" * 50 + "…c"]
