id: rlchest_pcap_sink
label: Wi-Fi Pcap Sink
category: '[RLChEst]'
flags: [python]

parameters:
-   id: path
    label: File
    dtype: file_save

inputs:
-   domain: message
    id: pdus

asserts:
- ${ len(path) > 0 }

templates:
    imports: from gnuradio import rlchest
    make: rlchest.pcap_sink(${path})

documentation: |-
    Writes 802.11 frames for Wireshark, with radiotap headers and their FCS. It takes the PDUs of the Wi-Fi Receiver, \
    or those of gr-ieee802-11.

    File: it appears when the flowgraph ends or is stopped; without a frame, an older file stays as it was. After \
    a stop it goes beside an older file, as NAME.partial.pcap. A FIFO gets each frame at once, and the flowgraph \
    waits for its reader: wireshark -k -i FIFO.

file_format: 1
