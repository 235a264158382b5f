id: rlchest_grid_refiner
label: EM Refiner (OFDM)
category: '[RLChEst]/Receive stages'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: '"ofdm-2x2"'
    hide: ${ 'none' if isinstance(link, str) else 'part' }
-   id: estimator
    label: Estimator
    dtype: string
    options: ['', ls, lmmse, hard, rl, em, rl-em, em-select, em-select-paper, em-single]
    option_labels: [The link's, ls, lmmse, hard, rl, em, rl-em, em-select, em-select-paper, em-single]
-   id: symbols
    label: Symbol output
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: slots
    domain: stream
    dtype: complex
    vlen: ${ rlchest.link(link).rx_antennas }

outputs:
-   label: llr
    domain: stream
    dtype: float
-   label: symbols
    domain: stream
    dtype: complex
    hide: ${ not symbols }

asserts:
- ${ rlchest.link(link).family == 'ofdm' }
- ${ not estimator or estimator in rlchest.link(link).estimators }

templates:
    imports: from gnuradio import rlchest
    make: rlchest.grid_refiner(${link}, estimator=${estimator}, symbols=${symbols})
    callbacks:
    - set_estimator(${estimator})

documentation: |-
    Estimates the channel over each OFDM frame's resource grid, and refines it by expectation-maximisation with every \
    user's decoded data as pilots. It goes between the synchroniser and the decoder, and needs no message wires.

    Estimator: lmmse uses the pilots alone, em all the data, and em-select and rl what they choose of it. It may \
    change while running.

    Symbol output: the user's equalised symbols, for a constellation display.

file_format: 1
