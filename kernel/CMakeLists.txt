# Builds the kernel once for each instruction set. If this fails, pyproject.toml installs the package without it.
cmake_minimum_required(VERSION 3.18)
project(nsa_ode_kernel LANGUAGES CXX)

option(KERNEL_CHECKS "Build with the address and undefined-behaviour sanitizers, and fail on warnings" OFF)
set(KERNEL_INSTRUCTIONS baseline avx2 avx512 CACHE STRING "The instruction sets to build for, on x86-64")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernel needs the vector extensions of GCC or Clang.")
endif()
if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" OR CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(KERNEL_INSTRUCTIONS baseline)
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 -mavx512f -mavx512dq -mavx512vl -mfma)

foreach(instructions IN LISTS KERNEL_INSTRUCTIONS)
  set(name _kernel_${instructions})
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS module.cpp)
  # A namespace for each build keeps their types apart in one process.
  target_compile_definitions(${name} PRIVATE KERNEL_MODULE=${name} kernel=kernel_${instructions})
  # The exponential relies on exact rounding, and the error tests on NaN, whatever CXXFLAGS asks for.
  target_compile_options(${name} PRIVATE -fno-fast-math -ffp-contract=fast -fno-math-errno ${flags_${instructions}})
  if(KERNEL_CHECKS)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE -O1 -Wall -Wextra -Wshadow -Werror ${sanitizers})
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  if(SKBUILD_STATE STREQUAL "editable")
    set_target_properties(${name} PROPERTIES LIBRARY_OUTPUT_DIRECTORY "$<1:${PROJECT_SOURCE_DIR}/../nsa_ode>")
  else()
    install(TARGETS ${name} LIBRARY DESTINATION nsa_ode)
  endif()
endforeach()

# An editable install only puts the checkout on the path. An import hook would hide every other copy of the package.
if(SKBUILD_STATE STREQUAL "editable")
  get_filename_component(checkout "${PROJECT_SOURCE_DIR}" DIRECTORY)
  file(WRITE "${PROJECT_BINARY_DIR}/nsa_ode.pth" "${checkout}\n")
  install(FILES "${PROJECT_BINARY_DIR}/nsa_ode.pth" DESTINATION .)
endif()
