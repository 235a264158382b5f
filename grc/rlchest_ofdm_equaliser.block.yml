id: rlchest_ofdm_equaliser
label: Data-Aided OFDM Equaliser
category: '[RLChEst]'
flags: [python]

parameters:
-   id: fft_len
    label: FFT length
    dtype: int
    default: '64'
-   id: cp_len
    label: CP length
    dtype: raw
    default: '16'
-   id: constellation
    label: Constellation
    dtype: raw
    default: '"qpsk"'
-   id: occupied_carriers
    label: Occupied carriers
    dtype: raw
    default: '([k for k in range(-26, 27) if abs(k) not in (0, 7, 21)],)'
-   id: pilot_carriers
    label: Pilot carriers
    dtype: raw
    default: ((-21, -7, 7, 21),)
-   id: pilot_symbols
    label: Pilot symbols
    dtype: raw
    default: ((1, 1, 1, -1),)
-   id: symbols_skipped
    label: Symbols skipped
    dtype: int
    default: '0'
-   id: len_tag_key
    label: Length tag key
    dtype: string
    default: frame_len
-   id: propagate_channel_state
    label: Propagate channel state
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
-   id: fixed_frame_len
    label: Fixed frame length
    dtype: int
    default: '0'
    hide: ${ 'none' if fixed_frame_len else 'part' }
-   id: input_is_shifted
    label: Input is shifted
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: estimator
    label: Estimator
    dtype: string
    default: em
    options: [ls, lmmse, hard, rl, em, rl-em, em-select]

inputs:
-   domain: stream
    dtype: complex
    vlen: ${ fft_len }

outputs:
-   domain: stream
    dtype: complex
    vlen: ${ fft_len }

asserts:
- ${ fft_len > 1 }
- ${ symbols_skipped >= 0 }
- ${ fixed_frame_len > 0 or (fixed_frame_len == 0 and len(len_tag_key) > 0) }

templates:
    imports: from gnuradio import rlchest
    make: |-
        rlchest.ofdm_equaliser(
            ${fft_len}, ${cp_len}, ${constellation}, ${occupied_carriers}, ${pilot_carriers}, ${pilot_symbols},
            symbols_skipped=${symbols_skipped}, len_tag_key=${len_tag_key},
            propagate_channel_state=${propagate_channel_state}, fixed_frame_len=${fixed_frame_len},
            input_is_shifted=${input_is_shifted}, estimator=${estimator})
    callbacks:
    - set_estimator(${estimator})

documentation: |-
    Takes the place of the stock OFDM Frame Equalizer, and of its equalizer object. It estimates the channel over \
    each whole frame from the incoming channel taps, the pilots and the data, and gives soft symbols.

    Constellation: the one that the transmitter maps with, as a constellation object, its points, or a name such as \
    "qpsk" for points of unit energy.

    Occupied carriers, Pilot carriers, Pilot symbols: exactly those of the OFDM Carrier Allocator.

    Symbols skipped: the OFDM symbols between the sync words and this frame. It is 1 for a payload after a header of \
    one symbol. It matters if the carriers or pilots change from symbol to symbol.

    Estimator: lmmse uses the taps and pilots alone, and em the data too. It may change while running.

file_format: 1
