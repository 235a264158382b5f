"""The main job, through the commands."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import sigmf
from gnuradio import blocks, channels, gr
from PIL import Image

from rlchest import load_link
from rlchest.recordings import open_recording

FIXTURES = Path(__file__).parents[1] / "fixtures"
BURST = load_link().waveform.burst_samples


def samples_of(name):
    with open_recording([name]) as recording:
        return recording.read(recording.samples)


def save(name, samples):
    samples.T.astype(np.complex64).tofile(name)
    return f"{name} --channels {len(samples)} --rate 2e6"


@pytest.mark.parametrize("size", [0, 1, 1218, 10**6])
def test_a_file_comes_back_identical(run, rng, size):
    Path("file").write_bytes(content := rng.bytes(size))
    run("tx file -o clean")
    run("channel clean -o heard --snr 3 --cfo 2e4 --clock-ppm 30 --output-format ci16 --gain 0.1")
    account = run("rx heard -o back --json --threads 2").json
    assert Path("back").read_bytes() == content
    frames = max(-(-size // 1218), 1)
    expected = {"frames": frames, "frames_lost": 0, "blocks_ok": 20 * frames, "blocks_failed": 0, "bytes": size}
    assert account.items() >= {**expected, "link": "mimo-2x4", "estimator": "rl-em"}.items()
    for path in Path().glob("*.sigmf-data"):
        path.unlink()


@pytest.mark.parametrize("link", ["massive-64x64", "massive-64x50"])
def test_a_file_comes_back_from_a_massive_recording(run, rng, link):
    Path("file").write_bytes(content := rng.bytes(10000))
    run("tx file -o clean --link", link)
    run("channel clean -o heard --snr 10 --cfo 2e4 --clock-ppm 30")
    assert run("info heard --json").json["channels"] == int(link[-2:])
    run("rx heard -o back")
    assert Path("back").read_bytes() == content


@pytest.mark.parametrize("rate", ["2.048e6", "2.4e6"])
def test_a_file_crosses_echoes_to_an_rtl_sdr(run, rng, rate):
    Path("file").write_bytes(content := rng.bytes(2000))
    run("tx file -o clean --link ofdm-1x1")
    run("channel clean -o heard --snr 20 --fading eva --cfo 2e4 --output-format cu8 --output-rate", rate)
    run("rx heard -o back")
    assert Path("back").read_bytes() == content


def test_tx_writes_valid_sigmf_with_an_annotation_a_burst_and_peaks_inside_1(sent):
    recording = sigmf.sigmffile.fromfile("clean")
    recording.validate()
    assert recording.get_global_field("core:datatype") == "cf32_le"
    assert recording.get_global_field("core:sample_rate") == 2e6
    assert [each["core:sample_start"] for each in recording.get_annotations()] == [n * BURST for n in range(5)]
    assert 0.5 < abs(recording.read_samples()).max() < 1


def channel_model(samples, noise, seed):
    source, sink, flowgraph = blocks.vector_source_c(samples.tolist()), blocks.vector_sink_c(), gr.top_block()
    flowgraph.connect(source, channels.channel_model(noise, 0.011, 1 + 30e-6, [1], seed), sink)
    flowgraph.run()
    return np.array(sink.data())


@pytest.mark.parametrize("noise", ["GNU Radio's", "recorded"])
@pytest.mark.parametrize("name", ["atheros_2x2_a", "intel5300_ap_3x2", "renew_8x2"])
def test_a_file_comes_back_through_a_measured_matrix(run, sent, data, name, noise):
    clean = np.pad(np.load(data / f"channels/{name}.npy")[0, 10] @ samples_of("clean"), [(0, 0), (500, 100)])
    heard = np.array([channel_model(row, 0.1 * (noise != "recorded"), seed) for seed, row in enumerate(clean, 1)])
    if noise == "recorded":
        background = np.fromfile(data / "iq/background/maia_noise_640ksps.ci16", np.int16).astype(float).view(complex)
        heard = 37 * heard + [np.resize(np.roll(background, 4000 * n), heard.shape[1]) for n in range(len(heard))]
    run(f"rx {save('heard.cf32', heard)} -o back")
    assert Path("back").read_bytes() == sent


def test_a_lost_frame_leaves_a_gap_at_its_offset(run, sent):
    samples = samples_of("heard")
    samples[:, BURST + 2000 : BURST + 4000] = 0
    outcome = run(f"rx {save('hit.cf32', samples)} -o back --json", status=1)
    assert Path("back").read_bytes() == sent[:1218] + bytes(1218) + sent[2436:]
    assert (outcome.json["frames_lost"], outcome.json["missing"]) == (1, [[1218, 2436]])
    assert "missing bytes: 1218-2435" in outcome.err


def test_a_capture_that_starts_in_mid_file_is_mended_by_the_repeat(run, sent):
    samples = samples_of("heard")
    run(f"rx {save('late.cf32', samples[:, 2 * BURST - 777 :])} -o back", status=1)
    assert Path("back").read_bytes() == bytes(2436) + sent[2436:]
    run(f"rx {save('twice.cf32', np.hstack([samples[:, 2 * BURST + 777 :], samples]))} -o back")
    assert Path("back").read_bytes() == sent


def _by_channel(options):
    return lambda run, _: (run(f"channel clean --snr 8 --gain 0.2 {options}"), options.split()[1])[1]


def _archive(run, _):
    sigmf.sigmffile.fromfile("heard").archive("packed.sigmf")
    return "packed.sigmf"


def _npy(run, samples):
    np.save("x.npy", samples.T)
    return "x.npy"


def _wavs(run, samples):
    for n, row in enumerate(samples):
        scipy.io.wavfile.write(f"{n}.wav", 2_000_000, (row.view(np.float32).reshape(-1, 2) * 2e4).astype(np.int16))
    return "0.wav 1.wav 2.wav 3.wav"


def _one_file_an_antenna(run, samples):
    for n, row in enumerate(samples):
        row.tofile(f"{n}.bin")
    return "0.bin 1.bin 2.bin 3.bin --format cf32"


def _meta_sink(run, samples):
    flowgraph = gr.top_block()
    sink = blocks.file_meta_sink(32, "x.dat", 2e6, 1, blocks.GR_FILE_FLOAT, True, 9000)
    flowgraph.connect(blocks.vector_source_c(samples.T.ravel().tolist(), vlen=4), sink)
    flowgraph.run()
    sink.close()
    return "x.dat"


FORMS = {
    **{
        kind: _by_channel(f"-o x --output-format {kind}")
        for kind in ("cf64_be", "ci32_le", "ci16_be", "cu16_le", "ci8")
    },
    **{f"raw {kind}": _by_channel(f"-o x.{kind}") for kind in ("cf32", "ci16", "ci8", "cu8")},
    **{f"{rate} Hz": _by_channel(f"-o x --output-rate {rate}") for rate in ("1.5e6", "2.048e6", "10e6")},
    "data name": lambda run, _: "heard.sigmf-data",
    "archive": _archive,
    "npy": _npy,
    "wav": _wavs,
    "a file an antenna": _one_file_an_antenna,
    "meta sink": _meta_sink,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_format_yields_the_same_bytes(run, sent, form):
    run(f"rx {FORMS[form](run, samples_of('heard'))} -o back" + " --channels 4" * form.startswith("raw"))
    assert Path("back").read_bytes() == sent


@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 1, 2, 3, 0, 1]])
def test_a_capture_with_other_antennas_is_decoded_with_those_it_has(run, sent, rows):
    assert f"recording's {len(rows)}" in run(f"rx {save('x.cf32', samples_of('heard')[rows])} -o back").err
    assert Path("back").read_bytes() == sent


def test_the_link_travels_in_the_recording_and_annotations_are_not_needed(run, sent):
    run("tx file -o other --link simo-1x2 --set modulation=16qam --set blocks=5 --rate 2.4e6")
    meta = json.loads(Path("other.sigmf-meta").read_text())
    Path("other.sigmf-meta").write_text(json.dumps(meta | {"annotations": []}))
    assert run("rx other -o back --estimator rl-subblock --json").json["link"] == "simo-1x2"
    assert Path("back").read_bytes() == sent


def test_the_commands_work_in_a_pipe(rng):
    content, command = rng.bytes(3000), f"{sys.executable} -m rlchest"
    line = f"{command} tx - -o - --format ci8 | {command} rx - -o - --format ci8 --channels 2"
    assert subprocess.run(line, shell=True, input=content, capture_output=True, check=True).stdout == content


@pytest.mark.parametrize("family", ["flat", "stbc", "ofdm"])
def test_a_recording_of_format_version_1_decodes(run, family):
    run("rx -o back", FIXTURES / f"format-1-{family}")
    assert Path("back").read_text() == "".join(f"{n} squared is {n * n}\n" for n in range(12))


def test_the_demo_shows_the_gain_and_saves_its_picture(run):
    rows = {line.split()[0]: line.split() for line in run("demo").out.splitlines() if line}
    assert int(rows["lmmse"][1]) < int(rows["rl"][1]) <= int(rows["rl-em"][1]) == int(rows["rl-em"][3])
    assert Image.open("demo/demo.png").size[0] > 1000


def test_bench_names_the_instruction_set_and_measures_each_part(run):
    result = run("bench --link mimo-2x2 --set blocks=2 --estimator rl --seconds 0.01 --json").json
    assert result["instruction_set"] in ("AVX-512", "AVX2", "SSE2", "NEON")
    (receiver,) = result["receivers"]
    assert min(result["turbo_mbit_s"], result["detector_mvec_s"], receiver["sustained_msym_s"]) > 0
    assert receiver["bler"] < 0.1
