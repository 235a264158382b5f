id: rlchest_wifi_transmitter
label: Wi-Fi Transmitter
category: '[RLChEst]'
flags: [python]

parameters:
-   id: rate
    label: Rate
    dtype: string
    default: '6'
    options: ['6', '9', '12', '18', '24', '36', '48', '54', MCS0, MCS1, MCS2, MCS3, MCS4, MCS5, MCS6, MCS7,
        MCS8, MCS9, MCS10, MCS11, MCS12, MCS13, MCS14, MCS15]
    option_labels: [BPSK 1/2, BPSK 3/4, QPSK 1/2, QPSK 3/4, 16-QAM 1/2, 16-QAM 3/4, 64-QAM 2/3, 64-QAM 3/4,
        MCS0, MCS1, MCS2, MCS3, MCS4, MCS5, MCS6, MCS7, MCS8, MCS9, MCS10, MCS11, MCS12, MCS13, MCS14, MCS15]
-   id: bandwidth
    label: Bandwidth
    dtype: real
    default: 20e6
    options: [20e6, 10e6, 5e6]
    option_labels: [20 MHz, 10 MHz, 5 MHz]
-   id: sample_rate
    label: Sample rate
    dtype: real
    default: '0'
    hide: ${ 'none' if sample_rate else 'part' }
-   id: short_guard
    label: Guard interval
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [Long, Short]
    hide: part
-   id: append_fcs
    label: Append FCS
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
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
-   domain: message
    id: pdus

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ 2 if str(rate).upper() in ['MCS%d' % n for n in range(8, 16)] else 1 }

asserts:
- ${ bandwidth in (20e6, 10e6, 5e6) }
- ${ sample_rate == 0 or sample_rate >= 0.9 * bandwidth }
- ${ not short_guard or str(rate).upper().startswith('MCS') }
- ${ lead > 0 }
- ${ pad_to >= 0 }
- ${ not (fill_gaps and radio) }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.wifi_transmitter(
            ${rate},
            ${bandwidth},
            sample_rate=${sample_rate},
            short_guard=${short_guard},
            append_fcs=${append_fcs},
            clock=${ 'lambda: self.%s.get_time_now().get_real_secs()' % eval(radio) if eval(radio) else None },
            lead=${lead},
            pad_to=${pad_to},
            fill_gaps=${fill_gaps},
        )
    callbacks:
    - set_rate(${rate})

documentation: |-
    MAC frames in, 802.11 packets out, at an rms of 0.25 and each followed by a SIFS of silence. Bursts carry tx_sob, \
    tx_eob and packet_len tags. It does not sense the carrier. A frame that is too long is dropped, with a message.

    Rate: a legacy rate by its Mbit/s at 20 MHz, or an MCS. MCS8 to MCS15 have two antennas. It may change while \
    running, to a rate with as many antennas.

    Sample rate: in samples a second; 0 is the bandwidth.

    Guard interval: short needs an MCS.

    Append FCS: no for frames that end in their FCS, as those of gr-ieee802-11's WiFi MAC do.

    Timed by: the ID of a USRP sink. Each burst then has a tx_time, about Lead seconds ahead of that radio's clock. \
    Two channels need this to start together.

    Pad to, Fill gaps: silence for a sink that sends only full buffers, or that must never run dry, as in the MIMO \
    Transmitter.

file_format: 1
