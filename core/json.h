/* Reads values out of JSON text in place, without allocating. */
#ifndef RSR_JSON_H
#define RSR_JSON_H

#include <stddef.h>
#include <stdint.h>

/* The text of one value. A value that is not there has a NULL start, and every function takes
   that, so look-ups can be chained and checked once at the end. */
typedef struct {
    const char *start, *end;
} rsr_json;

/* The value that fills the text; not there if the text is malformed. */
rsr_json rsr_json_parse(const char *text, size_t size);

rsr_json rsr_json_member(rsr_json object, const char *key);

/* for (item = rsr_json_first(array); item.start; item = rsr_json_next(array, item)) */
rsr_json rsr_json_first(rsr_json array);
rsr_json rsr_json_next(rsr_json array, rsr_json item);

/* Whether the value is spelt as `text`, such as "null", "true" or "\"cosine\"". */
int rsr_json_is(rsr_json value, const char *text);

/* These return 0, and leave `out` alone, unless the value is a number from `least` to `most`. */
int rsr_json_integer(rsr_json value, int64_t least, int64_t most, int64_t *out);
int rsr_json_size(rsr_json value, size_t least, size_t most, size_t *out);
int rsr_json_number(rsr_json value, double least, double most, double *out);

#endif
