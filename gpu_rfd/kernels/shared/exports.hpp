// Comes after all that is inlined in a library for the CPU, and before what the host calls.

#pragma once

#include "shared/lanes.hpp"

#ifdef __clang__
#pragma clang attribute pop
#endif

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
