// Compiled and never run: each body must be one that the generated types accept.
import type { operations } from "./meterbook";

type Json<T> = T extends { content: { "application/json": infer Shape } } ? Shape : never;
type Body<Id extends keyof operations> = Json<NonNullable<operations[Id]["requestBody"]>>;
type Answer<Id extends keyof operations> = Json<operations[Id]["responses"][keyof operations[Id]["responses"] & (200 | 201)]>;
declare function call<Id extends keyof operations>(id: Id, body?: Body<Id>): Answer<Id>;

const product = call("create_product", { title: "AI", price: 1000, type: "SUBSCRIPTION", billingInterval: "MONTHLY" });
call("create_product_meter", { eventName: "tokens", aggregation: "SUM", unitPrice: 2 });
const customer = call("create_customer", { email: "buyer@example.com" });
const subscription = call("create_subscription", { customerId: customer.data.id, productId: product.data.id });
call("report_usage", { subscription_id: subscription.data.id, events: [{ event_name: "tokens", quantity: 250 }] });
export const totals: number[] = call("list_invoices").data.items.map((invoice) => invoice.total);

// @ts-expect-error A customer needs an email.
call("create_customer", {});
