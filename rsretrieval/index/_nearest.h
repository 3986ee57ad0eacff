#include "nearest.h"
