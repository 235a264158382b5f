id: rlchest_csi_sink
label: Wi-Fi CSI Sink
category: '[RLChEst]'
flags: [python]

parameters:
-   id: path
    label: File
    dtype: file_save
-   id: every_symbol
    label: Channels
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [One a packet, Every symbol's too]

inputs:
-   domain: message
    id: csi

asserts:
- ${ len(path) > 0 }

templates:
    imports: from gnuradio import rlchest
    make: rlchest.csi_sink(${path}, every_symbol=${every_symbol})

documentation: |-
    Writes the channel of each 802.11 packet to an HDF5 file, as gr-rlchest wifi --csi does. Turn on the Wi-Fi \
    Receiver's CSI output, and connect its port csi.

    File: it appears when the flowgraph ends or is stopped; without a packet, an older file stays as it was. After \
    a stop it goes beside an older file, as NAME.partial.h5.

    Channels: each packet's mean, or also that of every verified symbol, which makes the file much larger.

file_format: 1
