id: rlchest_wifi_receiver
label: Wi-Fi Receiver
category: '[RLChEst]'
flags: [python]

parameters:
-   id: bandwidth
    label: Bandwidth
    dtype: real
    default: 20e6
    options: [20e6, 10e6, 5e6]
    option_labels: [20 MHz, 10 MHz, 5 MHz]
-   id: sample_rate
    label: Sample rate
    dtype: real
    default: '0'
    hide: ${ 'none' if sample_rate else 'part' }
-   id: frequency
    label: Centre frequency
    dtype: real
    default: '0'
    hide: ${ 'none' if frequency else 'part' }
-   id: estimator
    label: Estimator
    dtype: string
    default: em
    options: [ls, lmmse, sta, hard, rl, em, rl-em, em-select]
-   id: antennas
    label: Antennas
    dtype: int
    default: '1'
    hide: part
-   id: vector
    label: Antenna ports
    dtype: raw
    default: None
    options: [None, 'False', 'True']
    option_labels: [Automatic, One an antenna, One of vectors]
    hide: part
-   id: symbols
    label: Symbol output
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
-   id: threads
    label: Threads
    dtype: int
    default: '0'
    hide: part
-   id: live
    label: When behind
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [Hold up the input, Skip refinement]
-   id: csi
    label: CSI output
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if csi else 'part' }
-   id: transmitters
    label: CSI only of
    dtype: string
    default: ''
    hide: ${ 'none' if transmitters else 'part' if csi else 'all' }
-   id: coherent
    label: Coherent CSI
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if coherent else 'part' if csi else 'all' }
-   id: measure
    label: Measure packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if measure else 'part' }

inputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports('siso', 'rx', vector, antennas).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports('siso', 'rx', vector, antennas).ports }

outputs:
-   label: symbols
    domain: stream
    dtype: complex
    hide: ${ not symbols }
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: telemetry
    optional: true
-   domain: message
    id: csi
    optional: true
    hide: ${ not csi }

asserts:
- ${ bandwidth in (20e6, 10e6, 5e6) }
- ${ sample_rate == 0 or sample_rate >= 0.9 * bandwidth }
- ${ frequency >= 0 }
- ${ antennas >= 1 }
- ${ threads >= 0 }
- ${ csi or not (transmitters or coherent) }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.wifi_receiver(
            ${bandwidth},
            sample_rate=${sample_rate},
            frequency=${frequency},
            estimator=${estimator},
            antennas=${antennas},
            vector=${vector},
            symbols=${symbols},
            threads=${threads},
            live=${live},
            csi=${csi},
            transmitters=${transmitters},
            coherent=${coherent},
            measure=${measure},
        )
    callbacks:
    - set_estimator(${estimator})
    - set_frequency(${frequency})

documentation: |-
    Samples in, MAC frames out: 802.11a, g and p, and 802.11n HT-mixed at 20 MHz with MCS 0 to 15. It can take the \
    place of gr-ieee802-11's whole receive chain, from its autocorrelation to WiFi Decode MAC.

    Sample rate: in samples a second; 0 is the bandwidth.

    Centre frequency: in Hz. It only labels the PDUs, and may change while running.

    Estimator: ls and lmmse use pilots alone, and the others the data too. It may change while running.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

    Symbol output: each packet's equalised data symbols, for a constellation display.

    Threads: that decode; 0 is one a core, up to 4.

    When behind: for a radio, skip refinement. A packet that has waited 0.1 s then gets only the first pass, so that \
    no samples are lost. For a recording, hold up the input, and the result never depends on timing.

    CSI output: adds the port csi, with the channel that is measured on each packet that gave a frame.

    CSI only of: transmitters' MAC addresses, separated by commas. Empty is all.

    Coherent CSI: removes the timing and phase offsets by which one transmitter's packets differ.

    Measure packets: adds the EVM, the cause of a failure and some equalised symbols to the telemetry, for the Wi-Fi \
    Monitor.

    pdus: each frame whose FCS is right, without that FCS, and with gr-ieee802-11's metadata.

    telemetry: a PDU for each preamble. Its vector is the channel estimate; its dictionary has time, outcome, format, \
    rate, length, transmitter, receiver, snr_db, frequency_offset, frames and from_pilots.

    csi: its vector is the channel of every verified symbol, for the Wi-Fi CSI Sink or the Wi-Fi Monitor.

file_format: 1
