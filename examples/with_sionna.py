"""The grid receiver in a Sionna link, with Sionna's 5G LDPC decoder in its loop (docs/methods/grid.md).

    pip install sionna-no-rt
    python examples/with_sionna.py -o sionna.png

Two streams of QPSK reach four antennas over 3GPP's TDL-A. All receivers meet the same frames, detect them by exact
MAP, and may call the same decoder equally often, with its extrinsic LLRs as the detector's priors. So they differ only
in their channel estimate. Sionna's are told the noise, and its LMMSE estimator the true covariances too.
"""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np

import rlchest

try:
    import torch
    from sionna.phy import channel, config, mapping, mimo, ofdm
    from sionna.phy.fec import crc, ldpc
except ImportError as error:
    sys.exit(f"this example needs Sionna 2 ({error}); install it with 'pip install sionna-no-rt'")

SYMBOLS, SUBCARRIERS, SPACING, PILOT_SYMBOLS = 14, 48, 30e3, [2]
STREAMS, ANTENNAS, BITS, CODE_RATE = 2, 4, 2, 0.75
PROFILE, DELAY_SPREAD, CARRIER, SPEED = "A", 300e-9, 3.5e9, 15.0  # seconds, hertz and metres a second
PASSES, ITERATIONS = 6, 15  # the most calls to the decoder, and its iterations in each
BATCH, ENOUGH_ERRORS, STEP_DB, TARGET = 20, 50, 0.5, 0.1
# Each receiver's curve starts at this SNR in dB, and ends under a third of the target.
RECEIVERS = {"Sionna perfect": -1.5, "rlchest em": -1.5, "Sionna lmmse": -0.5, "rlchest lmmse": -0.5, "Sionna ls": 2.0}


class Link:
    """Sionna's transmitter, channel and detector. A frame is one codeword, in the order of `receive_grid`'s LLRs."""

    def __init__(self):
        self.resources = resources = ofdm.ResourceGrid(
            SYMBOLS, SUBCARRIERS, SPACING, 1, STREAMS, 4, (0, 0), False, "kronecker", PILOT_SYMBOLS
        )
        self.mapper, self.to_grid = mapping.Mapper("qam", BITS), ofdm.ResourceGridMapper(resources)
        coded_bits = int(resources.num_data_symbols) * STREAMS * BITS
        self.checksum, self.encoder = (
            crc.CRCEncoder("CRC16"),
            ldpc.LDPC5GEncoder(int(coded_bits * CODE_RATE), coded_bits),
        )
        self.check = crc.CRCDecoder(self.checksum)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder, hard_out=False, return_infobits=False, return_state=True)
        self.message_decoder = ldpc.LDPC5GDecoder(self.encoder)
        model = channel.tr38901.TDL(
            PROFILE, DELAY_SPREAD, CARRIER, min_speed=SPEED, num_rx_ant=ANTENNAS, num_tx_ant=STREAMS
        )
        self.fading = channel.GenerateOFDMChannel(model, resources, normalize_channel=True)
        streams = mimo.StreamManagement(np.ones((1, 1), int), STREAMS)
        self.detector = ofdm.MaximumLikelihoodDetectorWithPrior("bit", "app", resources, streams, "qam", BITS)
        in_time = ofdm.tdl_time_cov_mat(PROFILE, SPEED, CARRIER, resources.ofdm_symbol_duration, SYMBOLS)
        in_frequency = ofdm.tdl_freq_cov_mat(PROFILE, SPACING, SUBCARRIERS, DELAY_SPREAD)
        self.estimators = {
            "ls": ofdm.LSChannelEstimator(resources, "lin"),
            "lmmse": ofdm.LMMSEChannelEstimator(resources, in_time, in_frequency, order="f-t"),
        }

        pilots = self.to_grid(torch.zeros(1, 1, STREAMS, int(resources.num_data_symbols), dtype=torch.complex64))
        pilots = pilots[0, 0].permute(1, 2, 0).numpy()
        self.grid = rlchest.Grid(pilots, ~pilots.any(axis=2))

    def draw(self, frames, noise_var):
        """The message with its CRC, the channel and what is received."""
        message = self.checksum(mapping.BinarySource()([frames, self.encoder.k - self.checksum.crc_length]))
        sent, fading = self.to_grid(self.mapper(by_stream(self.encoder(message)))), self.fading(frames)
        return message, fading, channel.ApplyOFDMChannel()(sent, fading, noise_var)


class Decoder:
    """``llr -> (extrinsic, ok)`` for one batch. A frame that has passed its CRC is not decoded again."""

    def __init__(self, link, frames):
        self.link, self.calls = link, 0
        self.message, self.ok = torch.zeros(frames, link.encoder.k), torch.zeros(frames, dtype=torch.bool)
        self.extrinsic = torch.zeros(frames, link.encoder.n)

    def __call__(self, llr):
        due, link = ~self.ok, self.link
        llr = torch.as_tensor(llr)[due].clamp(-20, 20)  # as the decoder does
        self.calls += len(llr)
        posterior, state = link.decoder(llr, num_iter=ITERATIONS - 1)
        self.extrinsic[due] = posterior - llr
        # Some message bits are never sent, so the message comes from a last iteration that gives those too.
        self.message[due] = link.message_decoder(llr, num_iter=1, msg_v2c=state)
        self.ok = link.check(self.message)[1][:, 0]
        return self.extrinsic.numpy(), self.ok.numpy()


def by_stream(bits):
    """From (frames, elements * streams * bits) to Sionna's (frames, 1, streams, elements * bits)."""
    return bits.reshape(len(bits), -1, STREAMS, BITS).transpose(1, 2).reshape(len(bits), 1, STREAMS, -1)


def by_element(bits):
    return bits.reshape(len(bits), STREAMS, -1, BITS).transpose(1, 2).reshape(len(bits), -1)


def receive_with_rlchest(link, received, estimator):
    decoder, points = Decoder(link, len(received)), link.mapper.constellation.points.numpy()
    frames = received[:, 0].permute(0, 2, 3, 1).numpy()  # (frames, symbols, subcarriers, antennas)
    rlchest.receive_grid(frames, link.grid, points, estimator, decoder, passes=PASSES)
    return decoder


def receive_with_sionna(link, received, estimator, fading, noise_var):
    decoder = Decoder(link, len(received))
    told = estimator == "perfect"
    estimate, error_var = (fading, torch.zeros(())) if told else link.estimators[estimator](received, noise_var)
    llr, error_var = torch.zeros_like(decoder.extrinsic), error_var.expand(estimate.shape)
    for _ in range(PASSES):
        due = ~decoder.ok
        if due.any():
            prior = by_stream(decoder.extrinsic[due])
            llr[due] = by_element(link.detector(received[due], estimate[due], prior, error_var[due], noise_var) - prior)
            decoder(llr)
    return decoder


def measure(link, name, snr_db, most_frames):
    """The block error rate, the frames behind it, and the mean number of times that one was decoded."""
    (maker, estimator), noise_var = name.split(), torch.tensor(10 ** (-snr_db / 10))
    errors = frames = calls = 0
    while errors < ENOUGH_ERRORS and frames < most_frames:
        config.seed = frames  # the same frames for every receiver and SNR
        message, fading, received = link.draw(BATCH, noise_var)
        if maker == "rlchest":
            decoder = receive_with_rlchest(link, received, estimator)
        else:
            decoder = receive_with_sionna(link, received, estimator, fading, noise_var)
        errors += int((decoder.message != message).any(dim=1).sum())
        frames, calls = frames + BATCH, calls + decoder.calls
    return errors / frames, frames, calls / frames


def curve(link, name, most_frames):
    """The block error rate by SNR, which is one stream's power at one antenna over the noise."""
    snr_db, rates = RECEIVERS[name], {}
    while min(rates.values(), default=1) > TARGET / 3 and snr_db < 20:
        rates[snr_db], frames, calls = measure(link, name, snr_db, most_frames)
        print(f"{name} at {snr_db} dB: BLER {rates[snr_db]:.3f} of {frames}, {calls:.1f} decodings each", flush=True)
        snr_db += STEP_DB
    return {snr_db: rate for snr_db, rate in rates.items() if rate}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", default="sionna.png", help="the plot (default: %(default)s)")
    parser.add_argument("--frames", type=int, default=500, help="the most at one SNR (default: %(default)s)")
    args = parser.parse_args()
    if args.frames < 1:
        parser.error("--frames must be at least 1")
    link, axes = Link(), plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    for name, style in zip(RECEIVERS, ("k.--", "o-", "s-", "^-", "v-"), strict=True):
        rates = curve(link, name, args.frames)
        snrs, logs = list(rates), -np.log(list(rates.values()))
        needed = np.interp(-np.log(TARGET), logs, snrs, np.nan, np.nan) if rates else np.nan
        print(f"{name}: BLER {TARGET} at {needed:.2f} dB")
        axes.semilogy(snrs, list(rates.values()), style, label=name)
    title = f"{STREAMS} x {ANTENNAS} QPSK, 5G LDPC, TDL-{PROFILE}, pilots on {len(PILOT_SYMBOLS)} symbol of {SYMBOLS}"
    axes.set(xlabel="SNR (dB)", ylabel="block error rate", title=title)
    axes.grid(which="both", color="0.9")
    axes.legend()
    axes.figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    with torch.inference_mode():
        main()
