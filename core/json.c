#include "json.h"

#include <math.h>
#include <string.h>

#define MAX_DEPTH 200 /* bounds the stack */

static const rsr_json absent = {NULL, NULL};

/* Each skip_ function returns the end of what starts at `at`, or NULL if that is malformed. */

static const char *skip_space(const char *at, const char *end) {
    while (at < end && (*at == ' ' || *at == '\n' || *at == '\r' || *at == '\t')) at++;
    return at;
}

static const char *skip_digits(const char *at, const char *end) {
    const char *start = at;
    while (at < end && *at >= '0' && *at <= '9') at++;
    return at > start ? at : NULL;
}

static const char *skip_number(const char *at, const char *end) {
    at = skip_digits(at + (*at == '-'), end);
    if (at && at < end && *at == '.') at = skip_digits(at + 1, end);
    if (at && at < end && (*at == 'e' || *at == 'E')) {
        at++;
        at = skip_digits(at + (at < end && (*at == '-' || *at == '+')), end);
    }
    return at;
}

static const char *skip_string(const char *at, const char *end) {
    if (at == end || *at != '"') return NULL;
    for (at++; at < end; at++) {
        if (*at == '"') return at + 1;
        if (*at == '\\' && ++at == end) break;
    }
    return NULL;
}

static const char *skip_word(const char *at, const char *end, const char *word) {
    const size_t size = strlen(word);
    return (size_t)(end - at) >= size && !memcmp(at, word, size) ? at + size : NULL;
}

/* A member's key and colon. */
static const char *skip_key(const char *at, const char *end) {
    if (!(at = skip_string(at, end))) return NULL;
    at = skip_space(at, end);
    return at < end && *at == ':' ? skip_space(at + 1, end) : NULL;
}

static const char *skip_value(const char *at, const char *end, int depth) {
    if (at == end || depth > MAX_DEPTH) return NULL;
    if (*at == '"') return skip_string(at, end);
    if (*at == 't') return skip_word(at, end, "true");
    if (*at == 'f') return skip_word(at, end, "false");
    if (*at == 'n') return skip_word(at, end, "null");
    if (*at != '{' && *at != '[') return skip_number(at, end);
    const char closing = *at == '{' ? '}' : ']';
    at = skip_space(at + 1, end);
    if (at < end && *at == closing) return at + 1;
    for (;;) {
        if (closing == '}' && !(at = skip_key(at, end))) return NULL;
        if (!(at = skip_value(at, end, depth + 1))) return NULL;
        at = skip_space(at, end);
        if (at == end || (*at != ',' && *at != closing)) return NULL;
        if (*at == closing) return at + 1;
        at = skip_space(at + 1, end);
    }
}

static rsr_json value_at(const char *at, const char *end) {
    const char *stop = at ? skip_value(at, end, 0) : NULL;
    return stop ? (rsr_json){at, stop} : absent;
}

/* Where the item after `item` starts, or NULL after the last. */
static const char *after(rsr_json item, const char *end) {
    const char *at = item.start ? skip_space(item.end, end) : end;
    return at < end && *at == ',' ? skip_space(at + 1, end) : NULL;
}

rsr_json rsr_json_parse(const char *text, size_t size) {
    const char *end = text + size;
    const rsr_json value = value_at(skip_space(text, end), end);
    return value.start && skip_space(value.end, end) == end ? value : absent;
}

rsr_json rsr_json_member(rsr_json object, const char *key) {
    if (!object.start || *object.start != '{') return absent;
    const size_t size = strlen(key);
    rsr_json found = absent; /* of a repeated key the last counts, as in Python */
    for (const char *at = skip_space(object.start + 1, object.end); at;) {
        const rsr_json value = value_at(skip_key(at, object.end), object.end);
        if (value.start && (size_t)(skip_string(at, object.end) - at) == size + 2 &&
            !memcmp(at + 1, key, size))
            found = value;
        at = after(value, object.end);
    }
    return found;
}

rsr_json rsr_json_first(rsr_json array) {
    if (!array.start || *array.start != '[') return absent;
    return value_at(skip_space(array.start + 1, array.end), array.end);
}

rsr_json rsr_json_next(rsr_json array, rsr_json item) {
    return value_at(after(item, array.end), array.end);
}

int rsr_json_is(rsr_json value, const char *text) {
    return value.start && skip_word(value.start, value.end, text) == value.end;
}

int rsr_json_integer(rsr_json value, int64_t least, int64_t most, int64_t *out) {
    if (!value.start) return 0;
    const int negative = *value.start == '-';
    if (skip_digits(value.start + negative, value.end) != value.end) return 0;
    int64_t number = 0;
    for (const char *at = value.start + negative; at < value.end; at++) {
        if (number > (INT64_MAX - (*at - '0')) / 10) return 0;
        number = 10 * number + (*at - '0');
    }
    number = negative ? -number : number;
    if (number < least || number > most) return 0;
    *out = number;
    return 1;
}

int rsr_json_size(rsr_json value, size_t least, size_t most, size_t *out) {
    int64_t number;
    if (!rsr_json_integer(value, 0, INT64_MAX, &number)) return 0;
    if ((uint64_t)number < least || (uint64_t)number > most) return 0;
    *out = (size_t)number;
    return 1;
}

/* strtod() would follow the program's locale. This is exact for up to 15 digits within 22 places
   of the point, and otherwise within a few units of the last place. */
int rsr_json_number(rsr_json value, double least, double most, double *out) {
    if (!value.start || skip_number(value.start, value.end) != value.end) return 0;
    const char *at = value.start + (*value.start == '-');
    uint64_t digits = 0;
    double power = 0, exponent = 0;
    for (int fraction = 0; at < value.end && *at != 'e' && *at != 'E'; at++) {
        if (*at == '.') fraction = 1;
        else if (digits < UINT64_MAX / 10 - 1)
            digits = 10 * digits + (uint64_t)(*at - '0'), power -= fraction;
        else power += !fraction;
    }
    if (at < value.end) {
        const int negative = *++at == '-';
        for (at += negative || *at == '+'; at < value.end; at++)
            exponent = 10 * exponent + (*at - '0');
        power += negative ? -exponent : exponent;
    }
    double number = power < 0 ? (double)digits / pow(10, -power) : (double)digits * pow(10, power);
    number = *value.start == '-' ? -number : number;
    if (!(number >= least && number <= most)) return 0;
    *out = number;
    return 1;
}
