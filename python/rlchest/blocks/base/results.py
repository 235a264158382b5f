"""What leaves a receiver: payloads, telemetry and equalised symbols."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.mailbox import Mailbox
from rlchest.blocks.base.messages import pdu
from rlchest.blocks.stages.frames import Packet, Stream, chunk_of
from rlchest.detection.mmse import mmse_pic_equalise
from rlchest.detection.posterior import Estimate
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Reassembler

RESULT_PORTS = ("pdus", "telemetry")
SYMBOLS = Stream(np.complex64, 1, None)


def publish_reports(mailbox: Mailbox, reports: Sequence[Report], packets: Reassembler | None) -> None:
    """A PDU for each frame, or given ``packets`` for each packet that they complete."""
    wanted = [port for port in RESULT_PORTS if mailbox.listeners(port)]
    for report in reports:
        frame = packets.add(report.frame) if packets and report.frame else report.frame
        if frame and "pdus" in wanted:
            place = frame._asdict()
            payload = place.pop("payload")
            mailbox.publish("pdus", pdu(place, payload))
        if "telemetry" in wanted:
            transfer = report.frame.transfer if report.frame else -1
            channel = report.channel.astype(np.complex64)
            mailbox.publish("telemetry", pdu({**report.telemetry(), "channel": channel, "transfer": transfer}, channel))


def equalised(link: Any, received: Complex, channel: Complex, snr_db: Real) -> Chunk:
    """The data symbols of a flat link's frames after an unbiased MMSE equaliser, for a display.

    Shapes: received (frames, slots, rx), channel (frames, blocks, rx, tx).
    """
    frames, blocks, rx, tx = channel.shape
    power = np.mean(abs(channel) ** 2, axis=(1, 2, 3))
    noise_var = np.repeat(power * [link.noise_var(snr) for snr in np.nan_to_num(snr_db, nan=20.0)], blocks)
    estimate = Estimate(channel.reshape(-1, rx, tx), noise_var[:, None, None] * np.eye(rx))
    data = received[:, -blocks * link.block_slots :].reshape(frames * blocks, -1, rx)
    matched, precision = mmse_pic_equalise(data, estimate, None)
    symbols = (matched / np.maximum(precision, 1e-30)).astype(np.complex64).reshape(frames, -1)
    return chunk_of(link, [Packet(each, {}) for each in symbols], SYMBOLS)
