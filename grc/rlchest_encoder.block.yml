id: rlchest_encoder
label: Encoder and Mapper
category: '[RLChEst]/Transmit stages'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: '"mimo-2x4"'
    hide: ${ 'none' if isinstance(link, str) else 'part' }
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

inputs:
-   label: bytes
    domain: stream
    dtype: byte
    hide: ${ pdus }
-   domain: message
    id: pdus
    hide: ${ not pdus }

outputs:
-   label: symbols
    domain: stream
    dtype: complex

asserts:
- ${ rlchest.link(link).slots > 0 }
- ${ flush_after >= 0 }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.encoder(
            ${link},
            pdus=${pdus},
            transfer=${transfer},
            flush_after=${flush_after},
            whole_packets=${pdus} and ${whole_packets},
        )

documentation: |-
    Cuts bytes into frames, adds the header and CRCs, codes them and maps them to symbols.

    Input: a byte stream fills whole frames. Each PDU is sent at once, in as many frames as it needs. When the input \
    ends, a last frame says so.

    Whole packets: a receiver with this option gives each PDU whole, or not at all.

    Transfer number: names the file to the receiver; None is random.

    Flush after: send a part-filled frame when the stream has paused this long; 0 waits for ever.

file_format: 1
