id: rlchest_wifi_monitor
label: Wi-Fi Monitor
category: '[RLChEst]'
flags: [python, need_qt_gui]

parameters:
-   id: address
    label: Address
    dtype: string
    default: ''
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   domain: message
    id: telemetry
-   domain: message
    id: csi
    optional: true

asserts:
- ${ set(address.lower()) <= set('0123456789abcdef:.-, ') }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.wifi_monitor(${address})
        ${gui_hint() % ('self.%s.widget' % id)}
    callbacks:
    - set_address(${address})

documentation: |-
    A table of recent 802.11 packets, the constellation of the latest, and a waterfall of the channel's amplitude. \
    Click a row to hold the display and see that packet.

    Address: shows only the packets from or to this MAC address. Part of one will do, and so will several with commas. \
    It may change while running, here or in the window.

    telemetry: from a Wi-Fi Receiver. Set its Measure packets for the constellation, the EVM and a failure's cause.

    csi: from the same receiver, with its CSI output on. Without it the waterfall shows the estimate that the receiver \
    decoded with.

file_format: 1
