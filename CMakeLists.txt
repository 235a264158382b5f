# The usual out-of-tree install: cmake -B build && cmake --install build
# There is nothing to build, since Numba compiles the kernels on first use.
cmake_minimum_required(VERSION 3.16)
project(gr-rlchest NONE)

# GNU Radio belongs to the interpreter in Companion's first line, often not the python3 on PATH.
if(NOT PYTHON_EXECUTABLE AND Python3_EXECUTABLE)
  set(PYTHON_EXECUTABLE "${Python3_EXECUTABLE}")
elseif(NOT PYTHON_EXECUTABLE)
  find_program(COMPANION gnuradio-companion)
  if(NOT COMPANION)
    message(FATAL_ERROR "gnuradio-companion is not on PATH. Install GNU Radio 3.10, or give -DPYTHON_EXECUTABLE=PATH.")
  endif()
  file(STRINGS "${COMPANION}" first_line LIMIT_COUNT 1)
  string(REGEX MATCH "[^! ]*python[^ ]*" PYTHON_EXECUTABLE "${first_line}")
  if(NOT IS_ABSOLUTE "${PYTHON_EXECUTABLE}")
    find_program(python_on_path NAMES ${PYTHON_EXECUTABLE} python3)
    set(PYTHON_EXECUTABLE "${python_on_path}")
  endif()
endif()
get_filename_component(PYTHON_EXECUTABLE "${PYTHON_EXECUTABLE}" ABSOLUTE)
message(STATUS "Python: ${PYTHON_EXECUTABLE}")

execute_process(
  COMMAND "${PYTHON_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/cmake/inspect_python.py" "${CMAKE_INSTALL_PREFIX}"
  RESULT_VARIABLE failed OUTPUT_VARIABLE answer ERROR_VARIABLE problem OUTPUT_STRIP_TRAILING_WHITESPACE)
if(failed)
  message(FATAL_ERROR "${PYTHON_EXECUTABLE} cannot run gr-rlchest (${failed}).\n${problem}")
endif()
if(NOT GR_PYTHON_DIR)
  set(GR_PYTHON_DIR "${answer}")
endif()

install(DIRECTORY python/rlchest python/gnuradio DESTINATION "${GR_PYTHON_DIR}" PATTERN __pycache__ EXCLUDE)
install(DIRECTORY grc examples DESTINATION "${GR_PYTHON_DIR}/rlchest" PATTERN __pycache__ EXCLUDE)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks)
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/rlchest PATTERN __pycache__ EXCLUDE)
configure_file(cmake/gr-rlchest.in gr-rlchest @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/gr-rlchest" DESTINATION bin)
