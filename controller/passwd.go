package controller

import "github.com/weirswitch/weir/controller/internal/users"

// SetPassword adds a user to a password file, or changes the user's password.
func SetPassword(path, user, password string) error { return users.SetPassword(path, user, password) }

// DeleteUser removes a user from a password file.
func DeleteUser(path, user string) error { return users.Delete(path, user) }
