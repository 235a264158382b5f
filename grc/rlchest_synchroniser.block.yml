id: rlchest_synchroniser
label: Synchroniser
category: '[RLChEst]/Receive stages'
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
-   id: vector
    label: Antenna ports
    dtype: raw
    default: None
    options: [None, 'False', 'True']
    option_labels: [Automatic, One an antenna, One of vectors]
    hide: part
-   id: offset
    label: Offset
    dtype: raw
    default: None
    hide: ${ 'part' if offset is None else 'none' }

inputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector).ports }

outputs:
-   label: slots
    domain: stream
    dtype: complex
    vlen: ${ rlchest.link(link).rx_antennas }

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: rlchest.synchroniser(${link}, sample_rate=${sample_rate}, vector=${vector}, offset=${offset})

documentation: |-
    Finds each burst, and removes its time, frequency, clock and phase offsets. An item out is one slot: a sample \
    for each antenna. It follows a radio's rx_time tags.

    Sample rate: in samples a second; 0 is the link's own.

    Offset: the signal's frequency from the centre, in Hz, which picks one of several. None searches the whole band.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

file_format: 1
