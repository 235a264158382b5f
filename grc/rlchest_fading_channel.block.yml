id: rlchest_fading_channel
label: MIMO Fading Channel
category: '[RLChEst]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: '"mimo-2x4"'
    hide: ${ 'none' if isinstance(link, str) else 'part' }
-   id: sample_rate
    label: Sample rate
    dtype: real
    default: '0'
    hide: ${ 'none' if sample_rate else 'part' }
-   id: snr
    label: SNR (dB)
    dtype: real
    default: '10'
-   id: fading
    label: Fading
    dtype: string
    default: static
    options: [static, block, 'jakes:1e-5', 'gauss-markov:0.001', 'rician:10', walker]
-   id: pulses
    label: Pulses
    dtype: string
    default: ''
    hide: ${ 'none' if pulses else 'part' }
-   id: cfo
    label: Frequency offset (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if cfo else 'part' }
-   id: clock_ppm
    label: Clock offset (ppm)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: phase_noise
    label: Phase noise (Hz)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: delay
    label: Delay (samples)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: skew
    label: Receive skew (symbols)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: tx_skew
    label: Transmit skew (symbols)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: evm
    label: EVM (dB)
    dtype: real
    default: float('-inf')
    category: Radio
    hide: part
-   id: tone
    label: Tone (dB)
    dtype: real
    default: float('-inf')
    category: Radio
    hide: part
-   id: tone_frequency
    label: Tone frequency (Hz)
    dtype: real
    default: '100000'
    category: Radio
    hide: part
-   id: dead_antenna
    label: Dead antenna
    dtype: int
    default: '-1'
    category: Radio
    hide: part
-   id: noisy_antenna
    label: Noisy antenna
    dtype: int
    default: '-1'
    category: Radio
    hide: part
-   id: iq_gain
    label: IQ gain (dB)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: iq_phase
    label: IQ phase (degrees)
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: dc
    label: DC offset (dB)
    dtype: real
    default: float('-inf')
    category: Radio
    hide: part
-   id: gain
    label: Gain
    dtype: real
    default: '1'
    category: Radio
    hide: part
-   id: bits
    label: Bits
    dtype: int
    default: '0'
    category: Radio
    hide: part
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
-   id: output_rate
    label: Output rate
    dtype: real
    default: '0'
    category: Radio
    hide: part
-   id: vector
    label: Antenna ports
    dtype: raw
    default: None
    options: [None, 'False', 'True']
    option_labels: [Automatic, One an antenna, One of vectors]
    hide: part

inputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).ports }

outputs:
-   domain: stream
    dtype: complex
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector).ports }

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }
- ${ snr >= -100 }
- ${ output_rate >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.fading_channel(
            ${link},
            sample_rate=${sample_rate},
            snr=${snr},
            fading=${fading},
            pulses=${pulses},
            cfo=${cfo},
            clock_ppm=${clock_ppm},
            phase_noise=${phase_noise},
            delay=${delay},
            skew=${skew},
            tx_skew=${tx_skew},
            evm=${evm},
            tone=${tone},
            tone_frequency=${tone_frequency},
            dead_antenna=${dead_antenna},
            noisy_antenna=${noisy_antenna},
            iq_gain=${iq_gain},
            iq_phase=${iq_phase},
            dc=${dc},
            gain=${gain},
            bits=${bits},
            seed=${seed},
            output_rate=${output_rate},
            vector=${vector},
        )
    callbacks:
    - set_snr(${snr})
    - set_cfo(${cfo})

documentation: |-
    Fading, noise and the faults of real radios, between the link's transmit and receive antennas.

    Sample rate: in samples a second; 0 is the link's own.

    SNR: in the link's own definition. It and the frequency offset may change while running.

    Fading: as for 'gr-rlchest channel --fading'. static draws one channel, block one for each burst, and jakes:FDTS \
    a moving one.

    Pulses: interference, as LEVEL[:DUTY[:LENGTH[:SOURCES]]]. 20:0.1:20:3 is 20 dB over the signal on a tenth of the \
    air, 20 symbols at a time, from three directions.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

    On the Radio tab, levels in dB are relative to the signal at one antenna; -inf dB and antenna -1 mean none.

    Clock offset: how fast the receiver's clock runs, in parts a million. Phase noise: the oscillators' joint \
    linewidth, in Hz. Delay: samples by which the signal is late. Receive skew: symbols by which the last receive \
    antenna lags the first. Transmit skew: symbols by which the last transmit antenna lags the first. EVM: the \
    transmitter's error vector magnitude, in dB. Tone: the level of an interfering tone, in dB. Tone frequency: that \
    tone's frequency, in Hz. Dead antenna: a receive antenna that gets noise alone. Noisy antenna: a receive antenna \
    with 20 dB more noise. IQ gain: the gain of Q over I, in dB. IQ phase: the phase error between I and Q, in \
    degrees. DC offset: the level of the DC offset, in dB. Gain: a factor on all of it. Bits: round to this many \
    bits over +-1, clipping there. Output rate: the receiver's samples a second; 0 is the input's.

file_format: 1
