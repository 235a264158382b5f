id: rlchest_recording_source
label: MIMO Recording Source
category: '[RLChEst]'
flags: [python]

parameters:
-   id: path
    label: Recording
    dtype: file_open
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
-   id: antennas
    label: Antennas
    dtype: int
    default: '0'
    hide: ${ 'none' if antennas else 'part' }
-   id: datatype
    label: Format
    dtype: string
    options: ['', cf32, ci16, ci8, cu8]
    option_labels: [Automatic, cf32, ci16, ci8, cu8]
    hide: part
-   id: repeat
    label: Repeat
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: vector
    label: Antenna ports
    dtype: raw
    default: None
    options: [None, 'False', 'True']
    option_labels: [Automatic, One an antenna, One of vectors]
    hide: part

outputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector, antennas).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'rx', vector, antennas).ports }

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }
- ${ antennas >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.recording_source(
            ${path},
            ${link},
            sample_rate=${sample_rate},
            antennas=${antennas},
            datatype=${datatype},
            repeat=${repeat},
            vector=${vector},
        )

documentation: |-
    Plays SigMF, raw IQ, WAV, NumPy or File Meta Sink recordings of any number of antennas, as fast as they are \
    taken. A sample rate, antenna count or format given here wins over the recording's header or name, with a note. \
    Where they are left at 0, it refuses a recording that does not fit the link, as it does one made with another link.

    Sample rate: in samples a second; 0 is the link's own.

    Antennas: 0 is the link's receive antennas.

    Format: automatic takes it from the header, the extension, or a name such as gqrx writes.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

file_format: 1
