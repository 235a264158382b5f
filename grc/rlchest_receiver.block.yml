id: rlchest_receiver
label: MIMO Receiver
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
-   id: estimator
    label: Estimator
    dtype: string
    options: ['', ls, lmmse, hard, soft, rl, rl-subblock, em, em-hard, rl-em, psam-fft, psam-wiener, em-select, em-select-paper, em-single]
    option_labels: [The link's, ls, lmmse, hard, soft, rl, rl-subblock, em, em-hard, rl-em, psam-fft, psam-wiener, em-select, em-select-paper, em-single]
-   id: antennas
    label: Antennas
    dtype: int
    default: '0'
    hide: ${ 'none' if antennas else 'part' }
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
-   id: whole_packets
    label: Whole packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
-   id: offset
    label: Offset
    dtype: raw
    default: None
    hide: ${ 'part' if offset is None else 'none' }
-   id: stored
    label: Recorded input
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector, antennas).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector, antennas).ports }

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

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }
- ${ antennas >= 0 }
- ${ not estimator or estimator in rlchest.link(link).estimators }
- ${ not symbols or rlchest.link(link).family == 'flat' }
- ${ threads >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.receiver(
            ${link},
            sample_rate=${sample_rate},
            estimator=${estimator},
            antennas=${antennas},
            vector=${vector},
            symbols=${symbols},
            threads=${threads},
            whole_packets=${whole_packets},
            offset=${offset},
            stored=${stored},
        )
    callbacks:
    - set_estimator(${estimator})

documentation: |-
    Samples in, bytes out: the whole receiver in one block, for every link and the highest rates.

    Sample rate: in samples a second; 0 is the link's own.

    Estimator: may change while running.

    Antennas: 0 is the link's receive antennas.

    Offset: the signal's frequency from the centre, in Hz, which picks one of several. None searches the whole band.

    Recorded input: every burst may wait for an antenna whose recorder started earlier, also the first.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

    Symbol output: the equalised data symbols of a flat link, for a constellation display.

    Threads: that decode; 0 is one a core, up to 4. Under a heavy load they hand their work to as many processes.

    Whole packets: pdus gives the PDUs of a transmitter with this option, and drops those that are incomplete.

    pdus: the bytes of each frame that passes its CRC-32.

    telemetry: a PDU for each burst. Its vector is the channel matrix; its dictionary has time, snr_db, \
    frequency_offset, clock_offset, selected, crc_ok and sequence.

file_format: 1
