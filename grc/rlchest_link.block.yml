id: variable_rlchest_link
label: MIMO Link
category: '[RLChEst]'
flags: [show_id, python]

parameters:
-   id: source
    label: Preset or file
    dtype: string
    default: mimo-2x4
    options: [mimo-2x4, mimo-4x4, mimo-2x4-16qam, mimo-2x2, simo-1x2, siso, alamouti-2x1, stbc-4x1, mu-ofdm-4, mu-ofdm-8, mu-ofdm-16, ofdm-2x2, ofdm-1x1, massive-64x64, massive-64x50]
-   id: tx_antennas
    label: Transmit antennas
    dtype: int
    default: '0'
    hide: ${ 'none' if tx_antennas else 'part' }
-   id: rx_antennas
    label: Receive antennas
    dtype: int
    default: '0'
    hide: ${ 'none' if rx_antennas else 'part' }
-   id: modulation
    label: Modulation
    dtype: string
    options: ['', bpsk, qpsk, 8psk, 16qam, 64qam]
    option_labels: [The preset's, bpsk, qpsk, 8psk, 16qam, 64qam]
    hide: ${ 'none' if modulation else 'part' }
-   id: code_rate
    label: Code rate
    dtype: string
    options: ['', 1/2, 1/3]
    option_labels: [The preset's, 1/2, 1/3]
    hide: ${ 'none' if code_rate else 'part' }
-   id: symbol_rate
    label: Symbol rate (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if symbol_rate else 'part' }
-   id: pilot_slots
    label: Pilot slots (flat)
    dtype: int
    default: '0'
    hide: ${ 'none' if pilot_slots else 'part' }
-   id: pilot_spacing
    label: Pilot spacing (STBC)
    dtype: int
    default: '0'
    hide: ${ 'none' if pilot_spacing else 'part' }
-   id: estimator
    label: Estimator
    dtype: string
    options: ['', ls, lmmse, hard, soft, rl, rl-subblock, em, em-hard, rl-em, psam-fft, psam-wiener, em-select, em-select-paper, em-single]
    option_labels: [The preset's, ls, lmmse, hard, soft, rl, rl-subblock, em, em-hard, rl-em, psam-fft, psam-wiener, em-select, em-select-paper, em-single]
    hide: ${ 'none' if estimator else 'part' }
-   id: changes
    label: Changes
    dtype: raw
    default: '{}'
    hide: ${ 'none' if changes else 'part' }
value: >-
    ${ rlchest.link(source, **dict([field for field in dict(
    tx_antennas=tx_antennas, rx_antennas=rx_antennas, modulation=modulation, code_rate=code_rate,
    symbol_rate=symbol_rate, pilot_slots=pilot_slots, pilot_spacing=pilot_spacing, estimator=estimator
    ).items() if field[1]], **changes)) }

templates:
    imports: from gnuradio import rlchest
    var_make: |-
        <%
            typed = dict(tx_antennas=tx_antennas, rx_antennas=rx_antennas, modulation=modulation, code_rate=code_rate,
                symbol_rate=symbol_rate, pilot_slots=pilot_slots, pilot_spacing=pilot_spacing, estimator=estimator)
            given = ", ".join(f"{key}={text}" for key, text in typed.items() if text not in ("0", "''", '""'))
        %>\
        % if given:
        self.${id} = ${id} = rlchest.link(${source}, **dict([field for field in dict(${given}).items() if field[1]], **${changes}))\
        % else:
        self.${id} = ${id} = rlchest.link(${source}, **${changes})\
        % endif

documentation: |-
    Describes a transmission: antennas, modulation, code and frame. Give its ID as the Link of every block; their \
    ports follow it.

    Preset or file: a preset's name, or the path of a TOML link file.

    Antennas, modulation, rates, pilots and estimator: 0 or "The preset's" keeps the value of the preset or file. \
    Pilot slots are the flat links' pilots before the data. Pilot spacing is the symbols from one pilot codeword of \
    an STBC link to the next. An OFDM link's pilots are fixed.

    Changes: any other fields, such as dict(blocks=4, passes=2). They override those above. \
    'gr-rlchest links mimo-2x4' lists the fields.

    A link cannot change while the flowgraph runs.

file_format: 1
