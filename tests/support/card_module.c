/* A PKCS#11 module that passes every call to SoftHSM, and adds the ways of the modules for real cards.
 * The types are those of LP64 systems. Tests set and read the variables through ctypes. */
#include <dlfcn.h>
#include <string.h>
#include <unistd.h>

typedef unsigned long number;
typedef struct { char version[2]; void *at[68]; } functions;
typedef struct { char texts[96]; number flags; } token_info;

enum { INITIALIZE = 0, GET_SLOT_LIST = 4, GET_TOKEN_INFO = 6, CLOSE_ALL_SESSIONS = 14, LOGIN = 18, LOGOUT = 19, SIGN = 43 };
enum { LOGIN_REQUIRED = 0x4, PIN_COUNTS = 0x70000, NOT_SUPPORTED = 0x54, PIN_INCORRECT = 0xA0 };

/* As A-Trust's: C_Login only keeps the PIN, and C_Sign shows it to the card. It asks for no login and tells no tries. */
number defers_pin;
/* It has no C_Login. */
number has_no_login;
/* What these calls return instead of working, and whether they wait as for a dialog. */
number initialize_fault, login_fault, sign_fault;
volatile number initialize_blocks, sign_blocks;
number added_flags;
/* How often the card was shown a PIN, and how often C_Sign was asked for a signature. */
number pins_shown, signings;

static functions ours, *real;
static int keeps_wrong_pin;

static number initialize(void *arguments) {
    while (initialize_blocks) usleep(1000);
    return initialize_fault ? initialize_fault : ((number (*)(void *))real->at[INITIALIZE])(arguments);
}

static number get_token_info(number slot, token_info *info) {
    number result = ((number (*)(number, token_info *))real->at[GET_TOKEN_INFO])(slot, info);
    if (defers_pin || has_no_login) info->flags &= ~(number)(LOGIN_REQUIRED | PIN_COUNTS);
    info->flags |= added_flags;
    return result;
}

static number login(number session, number user, const char *pin, number length) {
    if (has_no_login) return NOT_SUPPORTED;
    if (login_fault) return login_fault;
    number (*real_login)(number, number, const char *, number) = real->at[LOGIN];
    if (!defers_pin) {
        pins_shown++;
        return real_login(session, user, pin, length);
    }
    number result = real_login(session, user, PIN, strlen(PIN));
    if (!result) keeps_wrong_pin = length != strlen(PIN) || memcmp(pin, PIN, length);
    return result;
}

static number logout(number session) {
    keeps_wrong_pin = 0;
    return ((number (*)(number))real->at[LOGOUT])(session);
}

static number sign(number session, void *data, number length, void *signature, number *size) {
    number result = ((number (*)(number, void *, number, void *, number *))real->at[SIGN])(
        session, data, length, signature, size);
    if (!signature) return result;
    signings++;
    pins_shown += defers_pin;
    while (sign_blocks) usleep(1000);
    return sign_fault ? sign_fault : keeps_wrong_pin ? PIN_INCORRECT : result;
}

void forget_sessions(void) {
    number slots[8], count = 8;
    ((number (*)(char, number *, number *))real->at[GET_SLOT_LIST])(1, slots, &count);
    while (count--) ((number (*)(number))real->at[CLOSE_ALL_SESSIONS])(slots[count]);
}

number C_GetFunctionList(functions **list) {
    ((number (*)(functions **))dlsym(dlopen(SOFTHSM, RTLD_NOW), "C_GetFunctionList"))(&real);
    ours = *real;
    ours.at[INITIALIZE] = initialize;
    ours.at[GET_TOKEN_INFO] = get_token_info;
    ours.at[LOGIN] = login;
    ours.at[LOGOUT] = logout;
    ours.at[SIGN] = sign;
    *list = &ours;
    return 0;
}
