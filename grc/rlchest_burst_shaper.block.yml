id: rlchest_burst_shaper
label: Burst Shaper
category: '[RLChEst]/Transmit stages'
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
-   id: radio
    label: Timed by
    dtype: string
    hide: ${ 'none' if radio else 'part' }
-   id: lead
    label: Lead (s)
    dtype: real
    default: '0.25'
    hide: ${ 'part' if radio else 'all' }
-   id: pad_to
    label: Pad to (samples)
    dtype: int
    default: '0'
    hide: ${ 'none' if pad_to else 'part' }
-   id: fill_gaps
    label: Fill gaps
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: slots
    domain: stream
    dtype: complex
    vlen: ${ rlchest.link(link).tx_antennas }

outputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).ports }

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }
- ${ lead > 0 }
- ${ pad_to >= 0 }
- ${ not (fill_gaps and radio) }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.burst_shaper(
            ${link},
            sample_rate=${sample_rate},
            vector=${vector},
            clock=${ 'lambda: self.%s.get_time_now().get_real_secs()' % eval(radio) if eval(radio) else None },
            lead=${lead},
            pad_to=${pad_to},
            fill_gaps=${fill_gaps},
        )

documentation: |-
    Gives each frame its preamble and shapes its pulses. Bursts carry tx_sob, tx_eob and packet_len tags.

    Sample rate: in samples a second; 0 is the link's own.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

    Timed by: the ID of a USRP sink. Each burst then has a tx_time, about Lead seconds ahead of that radio's clock. \
    Several channels need this to start together.

    Pad to: for a sink that sends only full buffers, their size. When no further burst waits, silence brings the \
    samples sent to a multiple of it. 0 adds none.

    Fill gaps: send silence while there is no burst, so that the sink never runs dry. The stream then has no tags, \
    and needs a radio or a throttle after it.

file_format: 1
