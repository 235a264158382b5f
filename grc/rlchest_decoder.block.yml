id: rlchest_decoder
label: Decoder
category: '[RLChEst]/Receive stages'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: '"mimo-2x4"'
    hide: ${ 'none' if isinstance(link, str) else 'part' }
-   id: whole_packets
    label: Whole packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: llr
    domain: stream
    dtype: float

outputs:
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: telemetry
    optional: true
-   domain: message
    id: verdicts
    optional: true

asserts:
- ${ rlchest.link(link).slots > 0 }

templates:
    imports: from gnuradio import rlchest
    make: rlchest.decoder(${link}, whole_packets=${whole_packets})

documentation: |-
    Decodes each frame's LLRs and checks its CRCs.

    Whole packets: pdus gives the PDUs of a transmitter with this option, and drops those that are incomplete.

    pdus: the bytes of each frame that passes its CRC-32.

    telemetry: a PDU for each burst. Its vector is the channel matrix; its dictionary has time, snr_db, \
    frequency_offset, clock_offset, selected, crc_ok and sequence.

    verdicts: the answers to the estimators in the loop.

file_format: 1
