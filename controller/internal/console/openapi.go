package console

import (
	"cmp"
	"encoding"
	"encoding/json"
	"net/http"
	"reflect"
	"strings"
	"time"
)

type object = map[string]any

// openAPI describes the routes.
func openAPI() object {
	named, paths := schemas{}, object{}
	content := func(t reflect.Type) object { return object{"application/json": object{"schema": named.of(t)}} }
	for _, r := range routes {
		right := "read"
		if r.admin {
			right = "admin"
		}
		operation := object{
			"operationId": strings.NewReplacer("/", "_", ".", "_").Replace(r.name), "summary": r.summary, "security": []object{{"token": []string{right}}},
			"responses": object{
				"200":     object{"description": "The answer", "content": content(r.out)},
				"default": object{"description": "Why the call failed", "content": content(reflect.TypeFor[failure]())},
			},
		}
		if r.method() == http.MethodPost {
			operation["requestBody"] = object{"required": true, "content": content(r.in)}
		}
		paths["/v1/"+r.name] = object{strings.ToLower(r.method()): operation}
	}
	return object{
		"openapi": "3.1.0", "info": object{"title": "Weir", "version": "1"}, "paths": paths,
		"components": object{"schemas": named, "securitySchemes": object{"token": object{"type": "http", "scheme": "bearer"}}},
	}
}

// schemas are those of the structs met so far.
type schemas map[string]object

// of says how encoding/json writes a type.
func (s schemas) of(t reflect.Type) object {
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case kind == reflect.Pointer:
		return object{"anyOf": []object{s.of(t.Elem()), {"type": "null"}}}
	case kind == reflect.Interface, t.Implements(reflect.TypeFor[json.Marshaler]()):
		return object{}
	case kind == reflect.String, t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return object{"type": "string"}
	case kind == reflect.Bool:
		return object{"type": "boolean"}
	case kind == reflect.Float32, kind == reflect.Float64:
		return object{"type": "number"}
	case kind == reflect.Slice, kind == reflect.Array:
		return object{"type": []string{"array", "null"}, "items": s.of(t.Elem())}
	case kind == reflect.Map:
		return object{"type": []string{"object", "null"}, "additionalProperties": s.of(t.Elem())}
	case kind != reflect.Struct:
		return object{"type": "integer"}
	}
	name := t.String()
	if s[name] == nil {
		properties := object{}
		s[name] = object{"type": "object", "properties": properties}
		for _, f := range reflect.VisibleFields(t) {
			if key, _, _ := strings.Cut(f.Tag.Get("json"), ","); f.IsExported() && key != "-" && (key != "" || !f.Anonymous) {
				properties[cmp.Or(key, f.Name)] = s.of(f.Type)
			}
		}
	}
	return object{"$ref": "#/components/schemas/" + name}
}
