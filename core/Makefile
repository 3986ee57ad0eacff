# Builds the library and its example with nothing but a C compiler (gcc or clang).
# To cross-compile: make CC=aarch64-linux-gnu-gcc BUILD=build/arm64
BUILD ?= build
CFLAGS ?= -O3 -Wall -Wextra
# As in setup.py. Contraction would let each compiler and processor round differently.
NEEDED := -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -I. -fPIC -ffp-contract=off \
	-fno-math-errno -Wno-psabi
ifeq ($(origin AR),default)
AR := $(shell $(CC) -print-prog-name=ar)
endif

SOURCES := $(filter-out examples/%,$(wildcard *.c */*.c))
HEADERS := $(wildcard *.h */*.h)
OBJECTS := $(SOURCES:%.c=$(BUILD)/%.o)

.PHONY: all clean

all: $(BUILD)/librsr.a $(BUILD)/rsr-search

$(BUILD)/%.o: %.c $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(NEEDED) $(CPPFLAGS) $(CFLAGS) -c $< -o $@

$(BUILD)/librsr.a: $(OBJECTS)
	rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/rsr-search: examples/rsr-search.c $(BUILD)/librsr.a
	$(CC) -I. $(CPPFLAGS) $(CFLAGS) $^ $(LDFLAGS) -lm -o $@

clean:
	rm -rf $(BUILD)
