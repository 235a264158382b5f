id: rlchest_vehicular_channel
label: Vehicular Channel
category: '[RLChEst]'
flags: [python]

parameters:
-   id: profile
    label: Profile
    dtype: string
    default: highway-nlos
    options: [rural-los, urban-los, urban-nlos, highway-los, highway-nlos]
-   id: sample_rate
    label: Sample rate
    dtype: real
    default: 10e6
-   id: snr
    label: SNR (dB)
    dtype: real
    default: '20'
-   id: level
    label: Packets' rms
    dtype: real
    default: '0.25'
    hide: part
-   id: tx_antennas
    label: Transmit antennas
    dtype: int
    default: '1'
    hide: part
-   id: rx_antennas
    label: Receive antennas
    dtype: int
    default: '1'
    hide: part
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ tx_antennas }

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ rx_antennas }

asserts:
- ${ sample_rate > 0 }
- ${ level > 0 }
- ${ tx_antennas >= 1 and rx_antennas >= 1 }
- ${ seed >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.vehicular_channel(
            ${profile},
            ${sample_rate},
            snr=${snr},
            level=${level},
            tx_antennas=${tx_antennas},
            rx_antennas=${rx_antennas},
            seed=${seed},
        )
    callbacks:
    - set_snr(${snr})

documentation: |-
    One of the five vehicle-to-vehicle channels that 802.11p radios are tested on, and white noise. Every pair of \
    antennas fades on its own. The channel moves on with the samples, not with the clock.

    SNR: a packet's mean power at a receive antenna, over the noise in the sampled band. It may change while running.

    Packets' rms: at the input, over all antennas. The Wi-Fi Transmitter's is 0.25, and gr-ieee802-11's about 1.

file_format: 1
