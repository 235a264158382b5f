id: rlchest_transmitter
label: MIMO Transmitter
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
-   id: pdus
    label: Input
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [Byte stream, PDUs]
    hide: part
-   id: whole_packets
    label: Whole packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'part' if pdus else 'all' }
-   id: transfer
    label: Transfer number
    dtype: raw
    default: None
    hide: part
-   id: flush_after
    label: Flush after (s)
    dtype: real
    default: '0'
    hide: ${ 'all' if pdus else 'part' }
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
-   label: bytes
    domain: stream
    dtype: byte
    hide: ${ pdus }
-   domain: message
    id: pdus
    hide: ${ not pdus }

outputs:
-   domain: stream
    dtype: complex
    # Companion counts a new block's ports before it has run the block's imports.
    vlen: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).vlen }
    multiplicity: ${ __import__('gnuradio.rlchest').rlchest.ports(link, 'tx', vector).ports }

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ sample_rate >= 0 }
- ${ flush_after >= 0 }
- ${ lead > 0 }
- ${ pad_to >= 0 }
- ${ not (fill_gaps and radio) }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.transmitter(
            ${link},
            sample_rate=${sample_rate},
            pdus=${pdus},
            transfer=${transfer},
            flush_after=${flush_after},
            vector=${vector},
            clock=${ 'lambda: self.%s.get_time_now().get_real_secs()' % eval(radio) if eval(radio) else None },
            lead=${lead},
            pad_to=${pad_to},
            fill_gaps=${fill_gaps},
            whole_packets=${pdus} and ${whole_packets},
        )

documentation: |-
    Bytes in, bursts out: the encoder, pilot inserter and burst shaper in one block. Bursts carry tx_sob, tx_eob and \
    packet_len tags.

    Sample rate: in samples a second; 0 is the link's own.

    Input: a byte stream fills whole frames. Each PDU is sent at once, in as many frames as it needs. When the input \
    ends, a last frame says so.

    Whole packets: a receiver with this option gives each PDU whole, or not at all.

    Transfer number: names the file to the receiver; None is random.

    Flush after: send a part-filled frame when the stream has paused this long; 0 waits for ever.

    Antenna ports: automatic gives a port to each of up to 8 antennas, and one port of vectors to more.

    Timed by: the ID of a USRP sink. Each burst then has a tx_time, about Lead seconds ahead of that radio's clock. \
    Several channels need this to start together.

    Pad to: for a sink that sends only full buffers, their size. When no further burst waits, silence brings the \
    samples sent to a multiple of it. 0 adds none.

    Fill gaps: send silence while there is no burst, so that the sink never runs dry. The stream then has no tags, \
    and needs a radio or a throttle after it.

file_format: 1
